package bucket

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/minio/minio-go/v7/pkg/credentials"
	"gopkg.in/ini.v1"
)

// settings are what AWS's environment or configuration says of where a store is.
type settings struct{ endpoint, region string }

func profileName(given string) string { return cmp.Or(given, os.Getenv("AWS_PROFILE"), "default") }

func readProfile(given string) (settings, error) {
	path := os.Getenv("AWS_CONFIG_FILE")
	if home, err := os.UserHomeDir(); path == "" && err == nil {
		path = filepath.Join(home, ".aws", "config")
	}
	file, err := ini.LoadSources(ini.LoadOptions{AllowNestedValues: true}, path)
	if errors.Is(err, fs.ErrNotExist) {
		return settings{}, nil
	} else if errors.As(err, new(*fs.PathError)) {
		return settings{}, err
	} else if err != nil {
		// The parser's own words quote the line, which may hold a secret.
		return settings{}, fmt.Errorf("%s has a line that is neither [section] nor key = value", path)
	}
	name := profileName(given)
	section, err := file.GetSection("profile " + name)
	if err != nil {
		section = file.Section(name)
	}
	return settings{endpoint: section.Key("endpoint_url").String(), region: section.Key("region").String()}, nil
}

// keys looks in the environment, unless a profile is named, and then in AWS's files. It never asks an instance
// metadata service.
type keys struct {
	profile string
	credentials.Expiry
}

// rereadAfter lets another program renew the keys in a file.
const rereadAfter = time.Minute

func (k *keys) Retrieve() (credentials.Value, error) { return k.RetrieveWithCredContext(nil) }

func (k *keys) RetrieveWithCredContext(cc *credentials.CredContext) (credentials.Value, error) {
	sources := []credentials.Provider{&credentials.FileAWSCredentials{Profile: profileName(k.profile)}}
	where := fmt.Sprintf("give the profile %q both keys in %s", profileName(k.profile),
		cmp.Or(os.Getenv("AWS_SHARED_CREDENTIALS_FILE"), "~/.aws/credentials"))
	if k.profile == "" {
		sources = slices.Insert(sources, 0, credentials.Provider(&credentials.EnvAWS{}))
		where = "set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or " + where
	}
	for _, source := range sources {
		// A failure's cause is left out: it may quote a line of the file.
		if value, err := source.RetrieveWithCredContext(cc); err == nil && value.AccessKeyID != "" && value.SecretAccessKey != "" {
			k.SetExpiration(value.Expiration, credentials.DefaultExpiryWindow)
			if value.Expiration.IsZero() {
				k.SetExpiration(time.Now().Add(rereadAfter), 0)
			}
			return value, nil
		}
	}
	return credentials.Value{}, fmt.Errorf("%w; %s", errNoKeys, where)
}

var errNoKeys = errors.New("no credentials were found")
