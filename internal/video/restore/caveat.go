package restore

// Caveats are the ways in which a restored video differs from the original, besides its lost pictures.
type Caveats uint8

// The caveats. The cache of restored videos stores their values.
const (
	Recoded Caveats = 1 << iota
	RecodedGOPs
	LayerDropped
	Unpacked
	Repacked
)

// List words each caveat.
func (c Caveats) List() (list []string) {
	for i, text := range []string{
		"exact frames that follow a lost one in their GOP were encoded again, at a slight loss",
		"undamaged GOPs were encoded again up to the next IDR frame, at a slight loss, as the video's GOPs are open",
		"redrawn frames lack the enhancement layer, such as a second view or Dolby Vision's",
		"packed B frames were given a packet each",
		"the video was packed into new sectors, so a DVD's navigation data no longer fits it",
	} {
		if c&(1<<i) != 0 {
			list = append(list, text)
		}
	}
	return list
}
