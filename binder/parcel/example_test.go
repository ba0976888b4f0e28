package parcel_test

import (
	"fmt"

	"github.com/bindertrace/bindertrace/binder/parcel"
)

func Example() {
	p := parcel.New(parcel.Format{Release: parcel.Android13})
	p.WriteToken("demo.IGreeter")
	p.WriteString("world")

	token, name := p.ReadToken(), p.ReadString()
	fmt.Println(token.Header, token.Descriptor, name, p.Err())
	p.ReadInt32()
	fmt.Println(p.Err())
	// Output:
	// SYST demo.IGreeter world <nil>
	// NOT_ENOUGH_DATA
}
