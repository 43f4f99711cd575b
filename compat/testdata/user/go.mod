module example.org/user
