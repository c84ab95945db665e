package content

// looksRandom reports whether a sample of plain has its byte values spread as evenly
// as what is compressed or encrypted already. It sees no repeats, so it is a guess.
func looksRandom(plain []byte) bool {
	const runs, run = 32, 64
	if len(plain) < minChunk {
		return false
	}
	var counts [256]int
	for i := range runs {
		for _, b := range plain[i*(len(plain)/runs):][:run] {
			counts[b]++
		}
	}
	squares := 0
	for _, count := range counts {
		squares += count * count
	}
	// Random bytes give the first figure, with a standard deviation of 1%.
	const sampled = runs * run
	return squares < (sampled*sampled/256+sampled)*21/20
}

// packer packs the chunks of one call. Once one has not shrunk, it does not try
// to compress those that look random.
type packer struct {
	// Chunks of file bytes below this size are left loose, for a Bundle.
	bundleBelow int64
	isWary      bool
}

// pack takes a loose chunk.
func (p *packer) pack(chunk Chunk) Chunk {
	plain, _ := chunk.IfLoose()
	isRandom := looksRandom(plain)
	if isRandom && p.isWary || !isRandom && chunk.Ref.Level == 0 && chunk.Ref.Size < p.bundleBelow {
		return chunk
	}
	chunk = Pack(chunk.Ref, plain)
	_, p.isWary = chunk.IfLoose()
	return chunk
}

// IsWorthBundling reports whether c is a loose chunk of file bytes below a size, which may shrink.
func (c Chunk) IsWorthBundling(below int64) bool {
	plain, isLoose := c.IfLoose()
	return isLoose && c.Ref.Level == 0 && c.Ref.Size < below && len(plain) > 0 && !looksRandom(plain)
}
