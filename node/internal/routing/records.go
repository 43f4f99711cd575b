package routing

import (
	"context"
	"path"
	"slices"
	"strings"
	"sync"

	ds "github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/query"
)

const (
	// maxRecordBytes is what one DHT keeps for others: some 100,000 provider records.
	maxRecordBytes = 32 << 20
	// recordOverhead is about what the maps take for each record.
	recordOverhead = 200
)

// records holds a DHT's records in memory. The library's own store has no bound,
// and reads every record to list the providers of one CID.
//
// A CID's providers are /providers/CID/PEER, so records are grouped by the parent
// of their key. When the store is full, records chosen at random make room.
type records struct {
	mu         sync.Mutex
	groups     map[string]map[string][]byte
	size, most int
}

func newRecords(most int) *records {
	return &records{groups: make(map[string]map[string][]byte), most: most}
}

func (r *records) Put(_ context.Context, k ds.Key, value []byte) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	key := k.String()
	r.remove(key)
	r.size += len(key) + len(value) + recordOverhead
	for r.size > r.most && len(r.groups) > 0 {
		r.remove(anyKey(r.groups[anyKey(r.groups)]))
	}
	parent := path.Dir(key)
	if r.groups[parent] == nil {
		r.groups[parent] = make(map[string][]byte)
	}
	r.groups[parent][key] = slices.Clone(value)
	return nil
}

func anyKey[V any](m map[string]V) string {
	for key := range m {
		return key
	}
	return ""
}

func (r *records) remove(key string) {
	parent := path.Dir(key)
	if value, ok := r.groups[parent][key]; ok {
		r.size -= len(key) + len(value) + recordOverhead
		delete(r.groups[parent], key)
		if len(r.groups[parent]) == 0 {
			delete(r.groups, parent)
		}
	}
}

func (r *records) Delete(_ context.Context, k ds.Key) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.remove(k.String())
	return nil
}

func (r *records) Get(_ context.Context, k ds.Key) ([]byte, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if value, ok := r.groups[path.Dir(k.String())][k.String()]; ok {
		return value, nil
	}
	return nil, ds.ErrNotFound
}

func (r *records) Query(_ context.Context, q query.Query) (query.Results, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	groups := r.groups
	if prefix := path.Clean(q.Prefix); strings.HasPrefix(prefix, "/providers/") {
		groups = map[string]map[string][]byte{prefix: groups[prefix]}
	}
	var entries []query.Entry
	for _, group := range groups {
		for key, value := range group {
			entries = append(entries, query.Entry{Key: key, Value: value, Size: len(value)})
		}
	}
	return query.NaiveQueryApply(q, query.ResultsWithEntries(q, entries)), nil
}

func (r *records) Has(ctx context.Context, k ds.Key) (bool, error) { return ds.GetBackedHas(ctx, r, k) }
func (r *records) GetSize(ctx context.Context, k ds.Key) (int, error) {
	return ds.GetBackedSize(ctx, r, k)
}
func (r *records) Batch(context.Context) (ds.Batch, error) { return ds.NewBasicBatch(r), nil }
func (*records) Sync(context.Context, ds.Key) error        { return nil }
func (*records) Close() error                              { return nil }
