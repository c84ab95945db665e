package space

import (
	"slices"

	"github.com/kubecoda/kubecoda/venus/internal/priority"
)

// guaranteed returns how much of the hoards is never evicted. The rest of the cache is
// what programs can always write to.
func (s *Space) guaranteed() int64 { return s.limit - s.limit/4 }

// beyondGuarantee returns the most room that sending and evicting could make.
func (s *Space) beyondGuarantee() int64 {
	var hoarded int64
	for _, t := range s.all() {
		hoarded += t.Usage().HoardedBytes
	}
	return s.limit - min(hoarded, s.guaranteed())
}

func holdingsOf(tenants []Tenant) (holdings []priority.Holding, err error) {
	holdings = make([]priority.Holding, len(tenants))
	for i, t := range tenants {
		if holdings[i], err = t.Holding(); err != nil {
			return nil, err
		}
	}
	return holdings, nil
}

// Unfilled returns how much of the guarantee is left for copies of a tier. It may be negative.
func (s *Space) Unfilled(tier priority.Tier) (bytes int64, err error) {
	holdings, err := holdingsOf(s.all())
	bytes = s.guaranteed()
	for _, holding := range holdings {
		bytes -= holding.From(tier)
	}
	return bytes, err
}

// Forecast returns the holding and the guarantee that a tenant will have once it has
// fetched what is missing.
func (s *Space) Forecast(t Tenant, missing priority.Holding) (priority.Holding, priority.Guarantee, error) {
	others := slices.DeleteFunc(slices.Clone(s.all()), func(other Tenant) bool { return other == t })
	holdings, err := holdingsOf(append([]Tenant{t}, others...))
	if err != nil {
		return nil, priority.Guarantee{}, err
	}
	for tier, bytes := range missing {
		holdings[0][tier] += bytes
	}
	return holdings[0], priority.Divide(s.guaranteed(), holdings)[0], nil
}
