package alert

import (
	"strings"
	"testing"
)

func TestCommandsDoNotGetTheDisksCredentials(t *testing.T) {
	for _, name := range []string{"AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SECRET_KEY", "AWS_SESSION_TOKEN"} {
		t.Setenv(name, "confidential")
	}
	t.Setenv("MAILTO", "owner")
	if env := strings.Join(environment(Alert{}), "\n"); strings.Contains(env, "confidential") || !strings.Contains(env, "MAILTO=owner") {
		t.Error("a credential is passed on, or the rest of the environment is not")
	}
}
