package api

func doorRoutes() []route { return nil }
