// Tables that refresh in place, and their paging.

import { fill, h, keyed } from "./dom.js";
import { button } from "./widgets.js";

/** A column is `[title, cell, look]`. On a phone each row is a block, and titles are labels. */
export function table(key, columns) {
  const body = h("tbody");
  const titles = columns.map(([title, , look]) => h("th", { scope: "col", class: look }, title));
  const grid = h("table", { hidden: true }, h("thead", h("tr", titles)), body);
  const instead = h("div", h("p.empty", "Loading…"));
  const cell = ([title, , look]) => h("td", { class: look, "data-title": title });
  const showRows = keyed(body, {
    key,
    create: () => h("tr", columns.map(cell)),
    update: (row, item) => columns.forEach(([, make], index) => fill(row.cells[index], make(item))),
  });
  return {
    element: h("div.table", grid, instead),
    show(items, whenEmpty) {
      showRows(items);
      grid.hidden = items.length === 0;
      fill(instead, items.length === 0 && whenEmpty);
    },
  };
}

/** The API pages forwards only, so the way back is a stack of where each page began. */
export function pager(refresh) {
  const starts = [];
  let next = null;
  const turn = (step) => {
    step();
    next = null;
    refresh();
  };
  const back = button("Previous", () => starts.length && turn(() => starts.pop()));
  const forth = button("Next", () => next !== null && turn(() => starts.push(next)));
  const words = h("span.muted");
  const buttons = h("div.actions", back, forth);
  const element = h("footer.pager", { hidden: true }, words, buttons);
  return {
    element,
    after: () => starts.at(-1),
    reset: () => turn(() => (starts.length = 0)),
    show(following, summary) {
      next = following;
      buttons.hidden = starts.length === 0 && next === null;
      element.hidden = buttons.hidden && !summary;
      // A button that is really disabled would lose the focus.
      back.ariaDisabled = starts.length === 0;
      forth.ariaDisabled = next === null;
      const page = !buttons.hidden && `Page ${starts.length + 1}`;
      fill(words, [page, summary].filter(Boolean).join(" · "));
    },
  };
}
