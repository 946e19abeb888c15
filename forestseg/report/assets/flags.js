// The flagged trees, under each reason for doubt.

const FIRST_BUTTONS = 24; // of one reason; the rest wait behind a button

const hasFlag = (row, bit) => (data.flags.trees[row] >> bit) & 1;
const isFlagged = (row) => data.flags.trees[row] > 0;
const flagsOf = (row) => data.flags.words.filter((_, bit) => hasFlag(row, bit));

function treeButton(row, onPick) {
  const button = element("button", cell("tree_id", row), "tree");
  button.classList.toggle("flagged", isFlagged(row));
  button.classList.toggle("outside", isOutside(row));
  button.title = `DBH ${rounded(cell("dbh_cm", row), 1)} cm, height ${rounded(cell("height_m", row), 1)} m`;
  button.onclick = () => onPick(row);
  return button;
}

function explainFlag(tag, { word, title, text }) {
  const line = element(tag);
  line.append(Object.assign(element("strong", title), { title: word }), " ", text);
  return line;
}

function listFlags(onPick) {
  data.flags.words.forEach((flag, bit) => {
    const rows = range(0, treeCount).filter((row) => hasFlag(row, bit));
    rows.sort((a, b) => isOutside(a) - isOutside(b) || a - b);
    const buttons = (from, to) => rows.slice(from, to).map((row) => treeButton(row, onPick));
    const trees = element("dd");
    trees.append(...buttons(0, FIRST_BUTTONS));
    if (rows.length > FIRST_BUTTONS) {
      const more = trees.appendChild(element("button", `${thousands(rows.length - FIRST_BUTTONS)} more`, "more"));
      more.onclick = () => more.replaceWith(...buttons(FIRST_BUTTONS));
    }
    if (flag.count > rows.length) trees.append(element("small", `and ${thousands(flag.count - rows.length)} only in trees.csv`));
    byId("flag-list").appendChild(element("div")).append(explainFlag("dt", flag), trees);
  });
}
