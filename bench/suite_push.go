package main

var pushSuite = suite{name: "push"}
