package wire

// Scratch lends one pooled buffer at a time, to reads that take an allocator. The zero
// value is ready for use.
type Scratch struct{ lent []byte }

// Alloc frees the last buffer, and returns one of n bytes.
func (s *Scratch) Alloc(n int) []byte {
	s.Free()
	s.lent = Alloc(n)
	return s.lent
}

// Free gives the buffer back to the pool.
func (s *Scratch) Free() {
	Free(s.lent)
	s.lent = nil
}
