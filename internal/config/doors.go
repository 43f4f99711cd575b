package config

func doorKeys() []Key { return nil }
