"""Models with an effect of each small area: what `eblup`, `kriged` and `fay_herriot` have in common."""
