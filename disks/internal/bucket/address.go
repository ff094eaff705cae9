// Package bucket talks to one prefix of an S3 bucket: its address, credentials, retries and errors.
package bucket

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/url"
	"os"
	"regexp"
	"slices"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/dustin/go-humanize"
	"github.com/minio/minio-go/v7/pkg/s3utils"
)

// Scheme starts every address.
const Scheme = "s3://"

const (
	defaultCapacity = 1 << 40
	minCapacity     = 1 << 20
	// DefaultLease is how long a writer has to answer a claim.
	DefaultLease   = 30 * time.Second
	defaultTimeout = 30 * time.Second
	// MaxWait bounds both.
	MaxWait = 10 * time.Minute
	// maxPrefix leaves room for our own names in S3's 1,024 bytes.
	maxPrefix = 900
)

// Address is s3://BUCKET/PREFIX?OPTIONS, with what it leaves out taken from the AWS environment and files.
type Address struct {
	Bucket string
	// Prefix is empty, or ends in a slash.
	Prefix string
	// Host is the endpoint, with its port unless that is the usual one.
	Host            string
	Secure          bool
	Region, Profile string
	Capacity        int64
	Lease, Timeout  time.Duration
	classes         map[string]string // by option
}

var (
	classOptions = []string{"class", "key-class", "delta-class", "cold-class", "hot-class"}
	options      = append([]string{"endpoint", "region", "profile", "capacity", "lease", "timeout"}, classOptions...)

	word = regexp.MustCompile(`^[\w.-]{1,64}$`)

	errCredentials = errors.New("an s3:// address must not hold credentials; set AWS_ACCESS_KEY_ID and " +
		"AWS_SECRET_ACCESS_KEY, or put them in ~/.aws/credentials and add profile=NAME")
)

// Parse reads an address. Its errors repeat no part that could be a secret.
func Parse(text string) (a Address, err error) {
	place, query, _ := strings.Cut(strings.TrimPrefix(text, Scheme), "?")
	a.Bucket, a.Prefix, _ = strings.Cut(strings.TrimRight(place, "/"), "/")
	switch {
	case strings.Contains(a.Bucket, "@") || strings.Contains(a.Bucket, ":") && strings.Contains(text, "@"):
		return Address{}, errCredentials
	case s3utils.CheckValidBucketName(a.Bucket) != nil || strings.Contains(a.Bucket, ":"):
		return Address{}, errors.New("an s3:// address starts with a bucket's name, as in s3://bucket/prefix?endpoint=https://host:9000")
	case !plainPrefix(a.Prefix):
		return Address{}, fmt.Errorf("the prefix in s3://%s must be UTF-8 text of at most %d bytes, "+
			`with no control character, and no part that is empty, "." or ".."; options follow a "?"`, a.Bucket, maxPrefix)
	case a.Prefix != "":
		a.Prefix += "/"
	}
	given, err := parseOptions(query)
	if err == nil {
		err = a.take(given)
	}
	if err != nil {
		return Address{}, fmt.Errorf("%s: %w", a, err)
	}
	return a, nil
}

// plainPrefix also refuses what looks like options without their "?", which would send the data to Amazon.
func plainPrefix(prefix string) bool {
	return prefix == "" || len(prefix) <= maxPrefix && utf8.ValidString(prefix) &&
		!strings.ContainsFunc(prefix, unicode.IsControl) && !strings.Contains(prefix, "&") && !strings.Contains(prefix, "endpoint=") &&
		!slices.ContainsFunc(strings.Split(prefix, "/"), func(part string) bool { return part == "" || part == "." || part == ".." })
}

func parseOptions(query string) (map[string]string, error) {
	given := map[string]string{}
	for option := range strings.SplitSeq(query, "&") {
		name, value, _ := strings.Cut(option, "=")
		value, err := url.PathUnescape(value)
		switch {
		case option == "":
		case !slices.Contains(options, name):
			return nil, fmt.Errorf("an option is unknown; there are %s, and credentials are never among them", strings.Join(options, ", "))
		case given[name] != "":
			return nil, fmt.Errorf("%s is given twice", name)
		case err != nil || value == "":
			return nil, fmt.Errorf("%[1]s needs a value, as in %[1]s=VALUE", name)
		default:
			given[name] = value
		}
	}
	return given, nil
}

func (a *Address) take(given map[string]string) (err error) {
	a.Profile, a.Capacity, a.classes = given["profile"], defaultCapacity, map[string]string{}
	for _, name := range slices.Sorted(maps.Keys(given)) {
		switch value := given[name]; {
		case name == "capacity":
			// humanize drops commas, and so would read 1,5T as 15T.
			n, err := humanize.ParseBytes(value)
			a.Capacity = int64(n)
			if err != nil || n < minCapacity || n > 1<<55 || strings.Contains(value, ",") {
				return errors.New("capacity must be a size from 1MiB to 32PiB, such as 500G or 2TiB")
			}
		case name != "endpoint" && !word.MatchString(value):
			return fmt.Errorf("%s must be one word of letters, digits, dots, dashes and underscores", name)
		case !slices.Contains(classOptions, name):
		case strings.EqualFold(value, "GLACIER") || strings.EqualFold(value, "DEEP_ARCHIVE"):
			return fmt.Errorf("objects of the class %s cannot be read at once; choose another, such as GLACIER_IR", value)
		default:
			a.classes[name] = value
		}
	}
	for name, wait := range map[string]*time.Duration{"lease": &a.Lease, "timeout": &a.Timeout} {
		if text := given[name]; text != "" {
			if *wait, err = time.ParseDuration(text); err != nil || *wait < time.Second || *wait > MaxWait {
				return fmt.Errorf("%s must be a duration from 1s to 10m", name)
			}
		}
	}
	a.Lease, a.Timeout = cmp.Or(a.Lease, DefaultLease), cmp.Or(a.Timeout, defaultTimeout)

	filed, err := readProfile(a.Profile)
	if err != nil {
		return err
	}
	first, second := settings{
		endpoint: cmp.Or(os.Getenv("AWS_ENDPOINT_URL_S3"), os.Getenv("AWS_ENDPOINT_URL")),
		region:   cmp.Or(os.Getenv("AWS_REGION"), os.Getenv("AWS_DEFAULT_REGION")),
	}, filed
	if a.Profile != "" {
		first, second = second, first // the environment is about all disks, and a named profile about this one
	}
	if err := a.setEndpoint(cmp.Or(given["endpoint"], first.endpoint, second.endpoint, "s3.amazonaws.com")); err != nil {
		return err
	}
	a.Region = cmp.Or(given["region"], s3utils.GetRegionFromURL(url.URL{Host: a.Host}), first.region, second.region, "us-east-1")
	return nil
}

func (a *Address) setEndpoint(text string) error {
	if strings.Contains(text, "@") {
		return errCredentials
	} else if !strings.Contains(text, "://") {
		text = "https://" + text
	}
	u, err := url.Parse(text)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || strings.Trim(u.Path, "/")+u.RawQuery+u.Fragment != "" ||
		!s3utils.IsValidDomain(u.Hostname()) && net.ParseIP(u.Hostname()) == nil {
		return errors.New("the endpoint must be like https://host or http://host:9000, with no path")
	}
	a.Secure = u.Scheme == "https"
	a.Host = strings.TrimSuffix(strings.ToLower(u.Host), map[bool]string{true: ":443", false: ":80"}[a.Secure])
	return nil
}

// String gives the bucket and prefix.
func (a Address) String() string { return strings.TrimSuffix(Scheme+a.Bucket+"/"+a.Prefix, "/") }

// Location is equal for addresses of the same objects, whatever their other options.
func (a Address) Location() string {
	host := a.Host
	if s3utils.IsAmazonEndpoint(url.URL{Host: host}) {
		host = "s3.amazonaws.com" // a bucket's name is the same in every region
	}
	return strings.TrimSuffix(Scheme+host+"/"+a.Bucket+"/"+a.Prefix, "/")
}

// Class returns the storage class of a tier's shards, or "" for the bucket's own.
func (a Address) Class(tier string) string {
	if tier == "" {
		return ""
	}
	return cmp.Or(a.classes[tier+"-class"], a.classes["class"])
}
