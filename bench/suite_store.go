package main

var storeSuite = suite{name: "store"}
