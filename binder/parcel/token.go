package parcel

// Token opens every call of an interface's own methods.
type Token struct {
	StrictPolicy uint32
	// WorkSource is the uid on whose behalf the call is made, or -1. It is sent
	// from Android 10.
	WorkSource int32
	// Header is sent from Android 11.
	Header     Header
	Descriptor string
}

const noWorkSource = -1

// WriteToken appends the token of an interface, such as "android.os.IPower".
func (p *Parcel) WriteToken(descriptor string) {
	format := p.Format()
	words := [...]uint32{format.Release.wire().StrictBit(), 1<<32 + noWorkSource, uint32(format.Header)}
	for _, word := range words[:format.Release.wire().TokenWords()] {
		p.WriteInt32(int32(word))
	}
	p.WriteString(descriptor)
}

// ReadToken reads a token, whatever interface and partition it names.
func (p *Parcel) ReadToken() Token {
	token := p.readTokenWords()
	token.Descriptor = p.ReadString()
	return token
}

func (p *Parcel) readTokenWords() Token {
	format := p.Format()
	token := Token{StrictPolicy: uint32(p.ReadInt32()), WorkSource: noWorkSource, Header: format.Header}
	if format.Release.wire().TokenWords() > 1 {
		token.WorkSource = p.ReadInt32()
	}
	if format.Release.wire().TokenWords() > 2 {
		token.Header = Header(p.ReadInt32())
	}
	return token
}

// EnforceInterface reads a token, and fails with [BadType] unless it names this
// interface and the parcel's own partition.
func (p *Parcel) EnforceInterface(descriptor string) error {
	if p.err != nil {
		return p.err
	}
	header := p.readTokenWords().Header
	if header != p.Format().Header || !p.readEquals(descriptor) || p.err != nil {
		p.err = BadType
	}
	return p.err
}

// readEquals reads a string and compares it with s. It runs for every call, so
// it does not allocate where s is ASCII.
func (p *Parcel) readEquals(s string) bool {
	start := p.at
	units := p.readUnits()
	same := len(units) == 2*len(s)
	for i := 0; same && i < len(s); i++ {
		same = s[i] < 0x80 && le.Uint16(units[2*i:]) == uint16(s[i])
	}
	if same {
		return true
	}
	p.at = start
	return p.ReadString() == s
}
