package classify

import "bytes"

// foreign are containers that have no walker. They are recognised only so that their files can be given a reason.
var foreign = []format{
	{"asf", startsWith("\x30\x26\xb2\x75\x8e\x66\xcf\x11"), refuseASF},
	{"ogg", sniffOggVideo, refuseContainer},
	{"realmedia", startsWith(".RMF\x00"), refuseContainer},
	{"mxf", startsWith("\x06\x0e\x2b\x34\x02\x05\x01\x01\x0d\x01\x02"), refuseContainer},
	{"gxf", startsWith("\x00\x00\x00\x00\x01\xbc"), refuseContainer},
	{"wtv", startsWith("\xb7\xd8\x00\x20\x37\x49\xda\x11"), refuseContainer},
	{"nut", startsWith("nut/multimedia container\x00"), refuseContainer},
	{"ivf", startsWith("DKIF\x00\x00"), refuseContainer},
	{"y4m", startsWith("YUV4MPEG2 W"), refuseContainer},
	{"dv", startsWith("\x1f\x07\x00\x3f", "\x1f\x07\x00\xbf"), refuseContainer},
	{"dhav", startsWith("DHAV\xfd", "DHAV\xfc", "DHAV\xf0", "DHAV\xf1"), refuseContainer},
	{"mpegvideo", startsWith("\x00\x00\x01\xb3", "\x00\x00\x01\xb0"), refuseContainer},
	{"obu", startsWith("\x12\x00\x0a"), refuseContainer},
}

func startsWith(marks ...string) func([]byte) bool {
	return func(head []byte) bool {
		for _, mark := range marks {
			if len(head) >= len(mark) && string(head[:len(mark)]) == mark {
				return true
			}
		}
		return false
	}
}

// sniffOggVideo passes over music. The first pages name the codec of every stream.
func sniffOggVideo(head []byte) bool {
	if !bytes.HasPrefix(head, []byte("OggS\x00")) {
		return false
	}
	for _, codec := range []string{"\x80theora", "\x01video\x00", "OVP80", "BBCD\x00"} {
		if bytes.Contains(head, []byte(codec)) {
			return true
		}
	}
	return false
}

func refuseContainer(s *scan) { s.refuse(reasonContainer) }

// refuseASF tells Windows Media video from music by the streams that its header lists.
func refuseASF(s *scan) {
	const videoMedia = "\xc0\xef\x19\xbc\x4d\x5b\xcf\x11"
	if !bytes.Contains(s.in.peek(0, readBlock), []byte(videoMedia)) {
		s.refuse(reasonNoTrack)
	}
	s.refuse(reasonContainer)
}
