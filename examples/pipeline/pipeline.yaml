# Run `skylift jobs launch pipeline.yaml --outputs-dir out`. The two middle tasks run at once.
name: numbers
---
name: make
run: seq 100 > "$SKYLIFT_OUT/numbers"
---
name: sum
depends_on: [make]
run: awk '{ sum += $1 } END { print sum }' "$TASK_MAKE_OUTPUT_PATH/numbers" > "$SKYLIFT_OUT/sum"
---
name: count
depends_on: [make]
run: grep -c '' "$TASK_MAKE_OUTPUT_PATH/numbers" > count.txt
---
name: mean
depends_on:
  sum:
  count: [{ from: count.txt, to: inputs/count }]
run: |
  awk "BEGIN { print $(cat "$TASK_SUM_OUTPUT_PATH/sum") / $(cat inputs/count) }" | tee "$SKYLIFT_OUT/mean"
