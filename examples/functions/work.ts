export function train(rate: number): number {
  let weight = 0;
  for (let step = 0; step < 50; step++) weight -= rate * 2 * (weight - 3);
  console.log(`rate ${rate}: weight ${weight.toFixed(3)}`);
  return (weight - 3) ** 2;
}
