# benches/figure.py writes into docs/.
overlay "$(realpath "$MANUAL/../..")"
