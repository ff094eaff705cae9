package device

import (
	"strconv"
	"strings"
)

// overlayLayers returns the directories that an overlay mount's options name.
func overlayLayers(options string) (layers []string) {
	for option := range strings.SplitSeq(options, ",") {
		switch name, value, _ := strings.Cut(option, "="); name {
		case "upperdir", "lowerdir":
			layers = append(layers, splitLayers(unescapeOctal(value), name == "lowerdir")...)
		case "lowerdir+", "datadir+":
			layers = append(layers, unescapeOctal(value))
		}
	}
	return layers
}

// unescapeOctal undoes the mount table's \ooo.
func unescapeOctal(s string) string {
	var out []byte
	for i := 0; i < len(s); i++ {
		if s[i] == '\\' && i+4 <= len(s) {
			if b, err := strconv.ParseUint(s[i+1:i+4], 8, 8); err == nil {
				out = append(out, byte(b))
				i += 3
				continue
			}
		}
		out = append(out, s[i])
	}
	return string(out)
}

// splitLayers undoes overlayfs's own backslashes. In a list, a colon without one ends a name.
func splitLayers(s string, list bool) (layers []string) {
	var name []byte
	for i := 0; i <= len(s); i++ {
		switch {
		case i == len(s), list && s[i] == ':':
			if len(name) > 0 {
				layers = append(layers, string(name))
			}
			name = nil
		case s[i] == '\\' && i+1 < len(s):
			i++
			name = append(name, s[i])
		default:
			name = append(name, s[i])
		}
	}
	return layers
}
