package doors

// protocols lists every kind of door. Each is defined in a file of its name.
func protocols() []protocol {
	return []protocol{
		pipeStreamDoor(),
	}
}
