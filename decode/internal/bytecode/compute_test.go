package bytecode

import (
	"math"
	"math/rand/v2"
	"testing"
)

func TestModuloIsThatOfPackageMath(t *testing.T) {
	numbers := []float64{0, math.Copysign(0, -1), 1, -3, 6, 0.1, math.MaxFloat64, math.SmallestNonzeroFloat64, 3e-320, math.Inf(1), math.NaN()}
	for random := rand.New(rand.NewPCG(1, 2)); len(numbers) < 80; {
		numbers = append(numbers, math.Float64frombits(random.Uint64()), 1000*random.NormFloat64())
	}
	for _, x := range numbers {
		for _, y := range numbers {
			if got, want := modulo(x, y), math.Mod(x, y); bits64(got) != bits64(want) {
				t.Fatalf("%v %% %v is %v, not %v", x, y, want, got)
			}
		}
	}
}
