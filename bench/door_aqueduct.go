package main

var aqueductCases []benchCase
