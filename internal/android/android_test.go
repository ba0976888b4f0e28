package android

import "testing"

func TestManagerCodes(t *testing.T) {
	columns := []Release{Android10, Android11, Android12, Android13, Android15, Android15QPR1, Android16, Android17}
	for method, codes := range map[Method][]uint32{
		GetService:             {1, 1, 1, 1, 1, 1, 1, 1},
		CheckService:           {2, 2, 2, 2, 2, 3, 3, 3},
		AddService:             {3, 3, 3, 3, 3, 4, 5, 5},
		IsDeclared:             {0, 7, 7, 7, 7, 8, 9, 9},
		GetUpdatableNames:      {0, 0, 0, 0, 10, 11, 12, 12},
		GetConnectionInfo:      {0, 0, 0, 10, 11, 12, 13, 13},
		RegisterClientCallback: {0, 8, 10, 11, 12, 13, 14, 14},
		GetServiceDebugInfo:    {0, 0, 12, 13, 14, 15, 16, 16},
		CheckServiceAccess:     {0, 0, 0, 0, 0, 0, 0, 17},
	} {
		for i, r := range columns {
			if got := r.ManagerCode(method); got != codes[i] {
				t.Errorf("Android %v: %s has code %d, want %d", r, method, got, codes[i])
			}
			if got := r.ManagerMethod(codes[i]); codes[i] != 0 && got != method {
				t.Errorf("Android %v: code %d is %q, want %s", r, codes[i], got, method)
			}
		}
	}
}

func TestParseRelease(t *testing.T) {
	for version, want := range map[string]Release{
		"4.4.4": Android4, "8.1": Android8, "12L": Android12, "15": Android15, "15-QPR1": Android15QPR1,
		"": 0, "3": 0, "18": 0, "35": 0, "9.x": 0, "9.": 0,
	} {
		if got, err := ParseRelease(version); got != want || (err == nil) != (want != 0) {
			t.Errorf("ParseRelease(%q) = %v, %v; want %v", version, got, err, want)
		}
	}
}

func TestStabilityWordsAreNotInterchangeable(t *testing.T) {
	if word := Android12.StabilityWord(StabilitySystem); word != 0x0c000001 {
		t.Errorf("Android 12 writes %#x", word)
	}
	if _, ok := Android12.ParseStability(0x0c); ok {
		t.Error("Android 12 accepted the word of 11")
	}
	if _, ok := Android13.ParseStability(0x0c000001); ok {
		t.Error("Android 13 accepted the word of 12")
	}
}
