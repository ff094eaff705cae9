package framemap

// ProgramHeader is how many bytes ProgramUnit needs at most.
const ProgramHeader = 14

// ProgramUnit returns the length of the pack header, packet or end code with which b starts, in an MPEG program or
// system stream. It returns 0 if b starts with none.
func ProgramUnit(b []byte) int {
	const end, pack = 0xb9, 0xba
	switch {
	case len(b) < 4 || b[0] != 0 || b[1] != 0 || b[2] != 1 || b[3] < end:
	case b[3] == end:
		return 4
	case len(b) < 6:
	case b[3] != pack:
		return 6 + int(b[4])<<8 + int(b[5])
	case b[4]&0xf1 == 0x21: // MPEG-1
		return 12
	case b[4]&0xc4 == 0x44 && len(b) >= ProgramHeader:
		return ProgramHeader + int(b[13]&7)
	}
	return 0
}
