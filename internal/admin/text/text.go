// Package text keeps names, which may be any bytes, from acting as anything but text. It does no I/O.
package text

import (
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"
)

func plain(s string) bool {
	return utf8.ValidString(s) && !strings.ContainsFunc(s, func(r rune) bool { return !unicode.IsGraphic(r) })
}

// Name quotes a name that could break a line, drive a terminal or reverse the text around it.
func Name(name string) string {
	if plain(name) {
		return name
	}
	return strconv.Quote(name)
}

// Word is Name for a path in a command that the reader may paste into a shell.
func Word(path string) string {
	isSpecial := func(r rune) bool {
		return !unicode.IsLetter(r) && !unicode.IsDigit(r) && !strings.ContainsRune("/._-+:@,", r)
	}
	switch {
	case !plain(path):
		return "$'" + Line(strings.NewReplacer(`\`, `\\`, `'`, `\'`).Replace(path)) + "'"
	case path == "" || strings.ContainsFunc(path, isSpecial):
		return "'" + strings.ReplaceAll(path, "'", `'\''`) + "'"
	}
	return path
}

// Line escapes, in place, whatever Name would quote a sentence for.
func Line(sentence string) string {
	var line strings.Builder
	for len(sentence) > 0 {
		_, size := utf8.DecodeRuneInString(sentence)
		char := sentence[:size]
		if !plain(char) {
			quoted := strconv.Quote(char)
			char = quoted[1 : len(quoted)-1]
		}
		line.WriteString(char)
		sentence = sentence[size:]
	}
	return line.String()
}

// Error is Line for an error. The only line breaks that it keeps are those between joined errors.
func Error(err error) string {
	message := err.Error()
	var causes []error
	if joined, ok := err.(interface{ Unwrap() []error }); ok {
		causes = joined.Unwrap()
	} else if cause := errors.Unwrap(err); cause != nil {
		causes = []error{cause}
	}
	var out strings.Builder
	for i, cause := range causes {
		before, after, found := strings.Cut(message, cause.Error())
		if !found {
			break
		}
		if i == 0 || before != "\n" {
			before = Line(before)
		}
		out.WriteString(before + Error(cause))
		message = after
	}
	return out.String() + Line(message)
}

// Exact returns a name's bytes if a JSON string cannot carry them, and else nil.
func Exact(name string) []byte {
	if utf8.ValidString(name) {
		return nil
	}
	return []byte(name)
}

// Restore undoes what JSON did to a name, given its Exact bytes.
func Restore(name string, exact []byte) string {
	if exact == nil {
		return name
	}
	return string(exact)
}

// EscapeJSON escapes the characters that encoding/json leaves as they are and a terminal would act on. The value
// stays the same.
func EscapeJSON(encoded []byte) []byte {
	var out []byte
	for _, r := range string(encoded) {
		if r < ' ' || unicode.IsGraphic(r) {
			out = utf8.AppendRune(out, r)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			out = fmt.Appendf(out, `\u%04x`, unit)
		}
	}
	return out
}

// JSON encodes a value on one line, with EscapeJSON.
func JSON[T any](value T) ([]byte, error) {
	var line strings.Builder
	encoder := json.NewEncoder(&line)
	encoder.SetEscapeHTML(false)
	err := encoder.Encode(value)
	return EscapeJSON([]byte(line.String())), err
}
