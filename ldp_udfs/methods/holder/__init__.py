"""The methods under holder noise, where each table's holder adds noise to exact sums."""
