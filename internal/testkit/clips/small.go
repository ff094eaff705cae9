package clips

import "testing"

// Small returns three seconds of H.264 and AAC in a container, such as "mp4" or "ts".
func Small(t testing.TB, container string) []byte {
	t.Helper()
	return Read(t, Make(t, Spec{Name: "clip." + container, Seconds: 3, Audio: AAC}))
}
