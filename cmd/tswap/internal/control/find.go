package control

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"

	"github.com/tensorswap/tswap/internal/system/disk"
	"github.com/tensorswap/tswap/internal/system/repo"
)

// A daemon leaves its API's URL and token in two files of the repo, where clients
// find them.

// ErrNoToken means that a daemon's URL is there, and its token is not.
var ErrNoToken = errors.New("its token cannot be read")

// LoadToken returns the repo's token for the API, and makes one if there is none.
func LoadToken(dir repo.Dir) (string, error) {
	token, err := readLine(dir.Token())
	if token == "" && (err == nil || errors.Is(err, fs.ErrNotExist)) {
		token = rand.Text()
		err = disk.WriteFile(dir.Token(), []byte(token+"\n"), 0o600)
	}
	return token, err
}

// SaveURL records where the repo's daemon answers the API.
func SaveURL(dir repo.Dir, url string) error {
	return disk.WriteFile(dir.API(), []byte(url+"\n"), 0o600)
}

// RestoreURL is SaveURL, unless the file has that URL.
func RestoreURL(dir repo.Dir, url string) {
	if saved, _ := readLine(dir.API()); saved != url {
		_ = SaveURL(dir, url) // it is called again and again
	}
}

// RemoveURL undoes SaveURL. A file that stays behind does no harm: Find checks that a
// daemon answers.
func RemoveURL(dir repo.Dir) { _ = os.Remove(dir.API()) }

func readLine(path string) (string, error) {
	text, err := os.ReadFile(path)
	return strings.TrimSpace(string(text)), err
}

// Find returns a client of the daemon that runs on a repo, and that daemon's
// identity. It fails if none answers.
func Find(ctx context.Context, dir repo.Dir) (*Client, Identity, error) {
	url, err := readLine(dir.API())
	if err != nil {
		return nil, Identity{}, err
	}
	token, err := readLine(dir.Token())
	if err != nil {
		return nil, Identity{}, fmt.Errorf("%w (%w)", ErrNoToken, err)
	}
	c := NewClient(url, token, nil)
	id, err := ID.Call(ctx, c, None{}, nil)
	return c, id, err
}
