package main

var pimpCases []benchCase
