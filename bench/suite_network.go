package main

var networkSuite = suite{name: "network"}
