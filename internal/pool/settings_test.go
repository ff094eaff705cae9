package pool

import "testing"

// What is printed for a trash time is taken back as the same time.
func FuzzParseTrash(f *testing.F) {
	for _, text := range []string{"7d", "1d12h", "1.5d", "90m", "0", "auto", "-1h", "NaNd", "36500d1ns"} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		var first, again Settings
		if first.ParseTrash(text) != nil || first.Trash != On {
			return
		}
		if err := again.ParseTrash(TrashText(first.TrashTime)); err != nil || again != first || first.TrashTime <= 0 {
			t.Errorf("%q gives %v, and then %v (%v)", text, first.TrashTime, again.TrashTime, err)
		}
	})
}
