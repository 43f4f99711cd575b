package main

var ocapnCases []benchCase
