package main

import (
	"path/filepath"
	"slices"
	"testing"
)

func checkoutRoot(t *testing.T) string {
	t.Helper()
	root, err := filepath.Abs("..")
	if err != nil {
		t.Fatal(err)
	}
	return root
}

func TestExamplesCompileOutsideTheModule(t *testing.T) {
	if err := compileExamples(t.Context(), checkoutRoot(t)); err != nil {
		t.Error(err)
	}
}

func TestAProgramThatUsesExposedInternalTypesCompiles(t *testing.T) {
	root := checkoutRoot(t)
	if err := compileUser(t.Context(), root, root); err != nil {
		t.Error(err)
	}
}

func TestNoNewLibraryMessageSpeaksOfTheCommandLine(t *testing.T) {
	problems, err := checkMessages(checkoutRoot(t))
	if err != nil {
		t.Fatal(err)
	}
	for _, problem := range problems {
		t.Error(problem)
	}
}

func TestWhatCountsAsSpeakingOfTheCommandLine(t *testing.T) {
	pattern := commandLinePattern([]string{"tswap", "tswap gc"})
	for text, want := range map[string]bool{
		"--base: %w":                  true,
		"name a source with --from":   true,
		"choose another with -o":      true,
		"see `tswap anything`":        true,
		"run tswap gc to make room":   true,
		"a newer tswap wrote it":      false,
		"-----BEGIN CERTIFICATE-----": false,
		"models--org--name":           false,
		"from -1 to 1, or -inf":       false,
	} {
		if pattern.MatchString(text) != want {
			t.Errorf("for %q it is %v", text, !want)
		}
	}
}

func TestAddingToTheListsRemovesNothing(t *testing.T) {
	root := t.TempDir()
	for _, name := range listNames {
		if err := writeFile(listPath(root, name), []byte("gone\nkept\n")); err != nil {
			t.Fatal(err)
		}
	}
	if err := extendLists(root, surface{"flags": {"kept", "added", "added"}}); err != nil {
		t.Fatal(err)
	}
	got, err := readLists(root)
	if err != nil || !slices.Equal(got["flags"], []string{"added", "gone", "kept"}) || !slices.Equal(got["json"], []string{"gone", "kept"}) {
		t.Errorf("got %v, %v", got, err)
	}
}
