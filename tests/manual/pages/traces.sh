make_msr_trace hm_0.csv.gz
tar -cf msr.tar hm_0.csv.gz

awk 'BEGIN { for (row = 0; row < 300; row++) print row * 100, "disk", row % 2, row * 37 % 100 * 8, 4096 }' > io.log

echo ts,method,url,bytes_sent > cdn.csv
awk 'BEGIN {
  for (row = 0; row < 300; row++)
    printf "%d,%s,/page/%d,900\n", row, row % 3 ? "GET" : "PUT", row % 50
}' >> cdn.csv
