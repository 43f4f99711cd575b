package config

// LoadFile returns the settings that the file alone gives, whatever the environment says,
// and the values that it has, by key.
func LoadFile(path string) (Settings, map[string][]string, error) {
	var s Settings
	file, err := readFile(path)
	if err != nil {
		return s, nil, err
	}
	written := make(map[string][]string)
	for _, k := range Keys() {
		values := k.split(k.Default)
		if e, ok := file.find(k); ok {
			values = e.values
			written[k.Name] = values
		}
		if err := k.set(&s, values); err != nil {
			return s, nil, err
		}
	}
	return s, written, nil
}
