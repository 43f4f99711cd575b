package repo

// Spool returns the folder for files that are on their way into the store. It is
// the one part of a repo that may be added.
func (d Dir) Spool() string { return d.file("spool") }

// Gradients returns the folder of the gradient inbox.
func (d Dir) Gradients() string { return d.file("gradients") }
