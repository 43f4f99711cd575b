package format

// isConcatenated reports whether the file is several model archives end to end, as a
// .distcp file is. The last one then counts its offsets from its own start, so its
// directory lies further on than it says.
func isConcatenated(src *source) bool {
	at := src.size - zipEndSize
	end, err := src.read(at, zipEndSize)
	if err != nil || string(end[:4]) != zipEndMagic {
		return false
	}
	size := int64(le.Uint32(end[12:]))
	offset := int64(le.Uint32(end[16:]))
	if hasMagic(src, at-zip64LocatorSize, zip64LocatorMagic) {
		at -= zip64LocatorSize + zip64EndSize
		end, err = src.read(at, zip64EndSize)
		if err != nil || string(end[:4]) != zip64EndMagic {
			return false
		}
		size = int64(le.Uint64(end[40:]))
		offset = int64(le.Uint64(end[48:]))
	}
	directory := at - size
	return size >= 0 && offset >= 0 && offset < directory &&
		hasMagic(src, directory, zipCentralMagic) && hasMagic(src, directory-offset, zipLocalMagic) &&
		zipFormatByFirstName(src) != ""
}

func hasMagic(src *source, at int64, magic string) bool {
	b, err := src.read(at, int64(len(magic)))
	return err == nil && string(b) == magic
}

// parseArchives is parseZip for a file that may hold several archives. Such a file keeps
// the cuts that parseZip gives it, which decide its CID: those of the first archive if
// the last is just as long, and otherwise none. But it lists no tensors.
func parseArchives(src *source, l *Layout) error {
	err := parseZip(src, l)
	if !isConcatenated(src) {
		return err
	}
	if err != nil {
		l.Cuts = nil
	}
	l.Tensors = nil
	l.Concatenated = true
	return nil
}
