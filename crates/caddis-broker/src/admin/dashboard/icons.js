// Line icons on a grid of 24.

import { svg } from "./dom.js";

const PATHS = {
  overview: "M3 13h4l3-8 4 14 3-6h4",
  clients: "M7 7h10v10H7zM10 3v4M14 3v4M10 17v4M14 17v4M3 10h4M3 14h4M17 10h4M17 14h4",
  topics: "M4 4h8v4H4zM14 10h6v4h-6zM14 17h6v4h-6zM8 8v11h6M8 12h6",
  events: "M9 6h11M9 12h11M9 18h11M4 6h1M4 12h1M4 18h1",
  publish: "M20 4 3 11l7 3 3 7zM20 4 10 14",
  explain: "M12 3a9 9 0 1 0 .01 0zM9.5 9.5a2.5 2.5 0 1 1 4 2c-1 .7-1.5 1.1-1.5 2M12 16.8v.2",
  bans: "M12 3a9 9 0 1 0 .01 0zM5.7 5.7l12.6 12.6",
  cluster: "M9 3h6v6H9zM3 15h6v6H3zM15 15h6v6h-6zM12 9v3M6 15v-3h12v3",
  light:
    "M12 8a4 4 0 1 0 .01 0zM12 2v2M12 20v2M2 12h2M20 12h2" +
    "M5 5l1.4 1.4M19 19l-1.4-1.4M5 19l1.4-1.4M19 5l-1.4 1.4",
  dark: "M20 14.5A8.5 8.5 0 0 1 9.5 4 8.5 8.5 0 1 0 20 14.5z",
  leave: "M10 4H5v16h5M10 12h11M17 8l4 4-4 4",
  chevron: "m9 6 6 6-6 6",
  search: "M10.5 4a6.5 6.5 0 1 0 .01 0zM15.5 15.5 20 20",
};

export function icon(name) {
  const path = svg("path", { d: PATHS[name] });
  return svg("svg.icon", { viewBox: "0 0 24 24", "aria-hidden": "true" }, path);
}
