// Turns and zooms each figure.viewer, whose curves are in its own JSON. It needs no library and no network.
for (const figure of document.querySelectorAll("figure.viewer")) {
  const scene = JSON.parse(figure.querySelector("script").textContent);
  const canvas = figure.querySelector("canvas");
  const stretch = figure.querySelector("input");
  const pen = canvas.getContext("2d");
  const home = { turn: -0.6, tilt: 0.5, zoom: 1 };
  let view = { ...home };

  const low = [Infinity, Infinity, Infinity], high = [-Infinity, -Infinity, -Infinity];
  for (const curve of scene.curves) for (const point of curve.points) point.forEach((value, axis) => {
    low[axis] = Math.min(low[axis], value);
    high[axis] = Math.max(high[axis], value);
  });
  const centre = low.map((value, axis) => (value + high[axis]) / 2);
  const size = Math.hypot(...low.map((value, axis) => high[axis] - value)) || 1;

  // A vector as (right, down) on the screen.
  function facing([x, y, z]) {
    const away = x * Math.sin(view.turn) + y * Math.cos(view.turn);
    return [x * Math.cos(view.turn) - y * Math.sin(view.turn), -z * Math.cos(view.tilt) - away * Math.sin(view.tilt)];
  }

  function stroke(points, colour, width) {
    pen.beginPath();
    for (const point of points) pen.lineTo(...point);
    Object.assign(pen, { strokeStyle: colour, lineWidth: width, lineJoin: "round" });
    pen.stroke();
  }

  function draw() {
    const width = canvas.clientWidth, height = canvas.clientHeight, density = window.devicePixelRatio;
    Object.assign(canvas, { width: width * density, height: height * density });
    pen.scale(density, density);
    pen.font = "13px system-ui, sans-serif";
    const scale = 1.15 * view.zoom * Math.min(width, height) / size;
    const place = (point) => {
      const [x, y, z] = point.map((value, axis) => (value - centre[axis]) * scale);
      const [right, down] = facing([x, y, z * stretch.value]);
      return [width / 2 + right, height / 2 + down];
    };
    let row = 0;
    for (const curve of scene.curves) {
      const points = curve.points.map(place);
      pen.fillStyle = curve.colour;
      if (points.length > 1) {
        stroke(points, curve.colour, curve.width);
        if (curve.label) pen.fillText("— " + curve.label, 10, 20 + 17 * row++);
      } else {
        pen.beginPath();
        pen.arc(...points[0], 4, 0, 2 * Math.PI);
        pen.fill();
        pen.fillText(curve.label, points[0][0] + 7, points[0][1] - 7);
      }
    }
    pen.fillStyle = "#444";
    [..."xyz"].forEach((name, axis) => {
      const [right, down] = facing([0, 1, 2].map((each) => (each === axis ? 30 : 0)));
      stroke([[50, height - 50], [50 + right, height - 50 + down]], "#444", 1);
      pen.fillText(name, 46 + 1.3 * right, height - 46 + 1.3 * down);
    });
    const bar = 10 ** Math.floor(Math.log10(width / 3 / scale));
    stroke([[width - 20 - bar * scale, height - 15], [width - 20, height - 15]], "#444", 2);
    pen.textAlign = "right";
    pen.fillText(`${bar.toLocaleString("en", { maximumSignificantDigits: 1 })} ${scene.unit}`, width - 20, height - 22);
    figure.querySelector("output").value = stretch.value;
  }

  function move(turn, tilt, zoom) {
    view.turn += turn;
    view.tilt = Math.max(-Math.PI / 2, Math.min(Math.PI / 2, view.tilt + tilt));
    view.zoom = Math.max(0.2, Math.min(500, view.zoom * zoom));
    draw();
  }

  const fingers = new Map();
  canvas.onpointerdown = (event) => {
    fingers.set(event.pointerId, event);
    canvas.setPointerCapture(event.pointerId);
  };
  canvas.onpointerup = canvas.onpointercancel = (event) => fingers.delete(event.pointerId);
  canvas.onpointermove = (event) => {
    const before = fingers.get(event.pointerId);
    if (!before) return;
    const other = [...fingers.values()].find((each) => each !== before);
    const apart = (each) => Math.hypot(each.clientX - other.clientX, each.clientY - other.clientY) || 1;
    fingers.set(event.pointerId, event);
    if (other) move(0, 0, apart(event) / apart(before));
    else move((event.clientX - before.clientX) / 150, (event.clientY - before.clientY) / 150, 1);
  };
  canvas.addEventListener("wheel", (event) => {
    event.preventDefault();
    move(0, 0, event.deltaY < 0 ? 1.15 : 1 / 1.15);
  }, { passive: false });
  const keys = {
    ArrowLeft: [-0.1, 0, 1], ArrowRight: [0.1, 0, 1], ArrowUp: [0, -0.1, 1], ArrowDown: [0, 0.1, 1],
    "+": [0, 0, 1.15], "=": [0, 0, 1.15], "-": [0, 0, 1 / 1.15],
  };
  canvas.onkeydown = (event) => {
    if (!keys[event.key]) return;
    event.preventDefault();
    move(...keys[event.key]);
  };
  canvas.ondblclick = () => {
    view = { ...home };
    draw();
  };
  stretch.oninput = draw;
  new ResizeObserver(draw).observe(canvas);
  draw();
}
