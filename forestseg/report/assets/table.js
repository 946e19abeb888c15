// The sortable table of trees, a page at a time.

const PAGE_ROWS = 200;
const YES_OR_NO = ["at_edge", "in_plot", "counted"];

const hasWeakDbh = (row) => flagsOf(row).some((flag) => flag.word === "dbh_uncertain");

function tableCell({ name, values, unit, digits }, row) {
  const value = values[row];
  if (name === "flags") {
    const titles = flagsOf(row).map((flag) => flag.title);
    return Object.assign(element("td", titles.length ? `⚑ ${value}` : "", "flagged"), { title: titles.join("\n") });
  }
  if (YES_OR_NO.includes(name)) return element("td", value ? "yes" : "no");
  if (name.endsWith("_id") && !(value > 0)) return element("td");
  const weak = name === "dbh_quality" && hasWeakDbh(row);
  return element("td", rounded(unit === "%" ? 100 * value : value, digits), weak ? "weak" : "");
}

class TreeTable {
  constructor(onPick) {
    Object.assign(this, { onPick, order: range(0, treeCount), page: 0, row: -1, column: null, direction: 1 });
    for (const column of data.trees.columns) {
      const heading = byId("trees").tHead.rows[0].appendChild(element("th"));
      heading.dataset.name = column.name;
      const button = heading.appendChild(element("button", column.title));
      button.append(element("small", column.unit));
      button.onclick = () => this.sort(column);
    }
    byId("pager").hidden = treeCount <= PAGE_ROWS;
    byId("page-back").onclick = () => this.open(this.page - 1);
    byId("page-on").onclick = () => this.open(this.page + 1);
    byId("previous").onclick = () => this.step(-1);
    byId("next").onclick = () => this.step(1);
    byId("next-flagged")?.addEventListener("click", () => this.nextFlagged());
    byId("find").oninput = ({ target }) => {
      const row = columns.tree_id.indexOf(target.valueAsNumber);
      target.setAttribute("aria-invalid", row < 0 && target.value !== "");
      onPick(row);
    };
    byId("table-box").onkeydown = (event) => {
      const by = { ArrowUp: -1, ArrowDown: 1 }[event.key];
      if (!by) return;
      event.preventDefault();
      this.step(by);
    };
    this.sort(data.trees.columns[0]);
  }

  // A second click turns the order round. What was not measured comes last either way.
  sort(column) {
    this.direction = column === this.column ? -this.direction : column.name === "flags" ? -1 : 1;
    this.column = column;
    const { values } = column;
    this.order.sort((a, b) => isNaN(values[a]) - isNaN(values[b]) || this.direction * (values[a] - values[b]) || a - b);
    for (const heading of byId("trees").tHead.rows[0].cells) {
      if (heading.dataset.name !== column.name) heading.removeAttribute("aria-sort");
      else heading.setAttribute("aria-sort", this.direction > 0 ? "ascending" : "descending");
    }
    this.open(0);
  }

  open(page) {
    this.page = page;
    const first = page * PAGE_ROWS;
    const rows = this.order.slice(first, first + PAGE_ROWS);
    byId("trees").tBodies[0].replaceChildren(...rows.map((row) => this.line(row)));
    byId("table-box").scrollTop = 0;
    byId("page").textContent = `${first + 1} to ${first + rows.length} of ${treeCount}`;
    byId("page-back").disabled = page === 0;
    byId("page-on").disabled = first + PAGE_ROWS >= treeCount;
  }

  line(row) {
    const line = element("tr", "", isCounted(row) ? "" : "outside");
    line.append(...data.trees.columns.map((column) => tableCell(column, row)));
    line.cells[0].prepend(swatch(css(distinct(cell("tree_id", row)))));
    line.setAttribute("aria-current", row === this.row);
    line.onclick = () => this.onPick(row);
    return line;
  }

  step(by) {
    this.onPick(this.order[this.order.indexOf(this.row) + by] ?? -1);
  }

  nextFlagged() {
    const after = this.order.indexOf(this.row) + 1;
    this.onPick([...this.order.slice(after), ...this.order.slice(0, after)].find(isFlagged) ?? -1);
  }

  // Mark a row and scroll the table, but not the page, to it.
  mark(row) {
    this.row = row;
    const place = this.order.indexOf(row);
    if (Math.floor(place / PAGE_ROWS) !== this.page) this.open(Math.floor(place / PAGE_ROWS));
    const [table, box] = [byId("trees"), byId("table-box")];
    const line = table.tBodies[0].rows[place % PAGE_ROWS];
    table.querySelector('[aria-current="true"]')?.setAttribute("aria-current", false);
    line.setAttribute("aria-current", true);
    const lowest = line.offsetTop + line.offsetHeight - box.clientHeight;
    box.scrollTop = Math.max(lowest, Math.min(box.scrollTop, line.offsetTop - table.tHead.offsetHeight));
  }
}
