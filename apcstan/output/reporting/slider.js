(() => {
  const numbers = JSON.parse(document.getElementById("numbers").textContent);
  const slider = document.getElementById("share");
  const points = (xs, values, [origin, scale]) =>
    xs.map((x, i) => `${x.toFixed(1)},${(origin + scale * values[i]).toFixed(1)}`);

  function draw() {
    const state = numbers.states[slider.value];
    const share = numbers.shares[slider.value].toFixed(2);
    document.getElementById("shown").value = share;
    slider.setAttribute("aria-valuetext", share);
    for (const { term, at, y } of numbers.panels) {
      const chart = document.getElementById(`${term}-effect`);
      const { mean, lower, upper } = state[term];
      const outline = [...points(at, lower, y), ...points(at, upper, y).reverse()];
      chart.querySelector("polyline").setAttribute("points", points(at, mean, y).join(" "));
      chart.querySelector("polygon").setAttribute("points", outline.join(" "));
    }
    // The rates are added up from the effects on show, so that their stillness proves something.
    const curves = document.querySelectorAll("#fitted-rates polyline");
    const cohort = state.cohort.mean;
    numbers.rates.lines.forEach((line, n) => {
      const sums = line.cohort.map((c, i) =>
        state.intercept.mean + state.age.mean[line.age] + state.period.mean[line.period[i]]
        + cohort[c] + line.onward[i] * ((cohort[c + 1] ?? cohort[c]) - cohort[c]));
      curves[n].setAttribute("points", points(line.at, sums, numbers.rates.y).join(" "));
    });
  }

  slider.hidden = false;
  slider.addEventListener("input", draw);
  draw();
})();
