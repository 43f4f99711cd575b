package config

func networkKeys() []Key { return nil }
