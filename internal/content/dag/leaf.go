package dag

// TooSmallForLinks reports whether, by its parent's account, a part of a file weighs too
// little beyond its content to hold a link.
func TooSmallForLinks(l Link) bool {
	const leafWrapping = 20
	return l.Size > 0 && l.Tsize > uint64(l.Size) && l.Tsize-uint64(l.Size) <= leafWrapping
}
