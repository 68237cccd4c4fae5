// Not a module: those run after the first paint, which would flash the wrong theme.
{
  const system = matchMedia("(prefers-color-scheme: dark)");
  const root = document.documentElement;
  const systemTheme = () => (system.matches ? "dark" : "light");
  let chosen = null;
  try {
    chosen = localStorage.getItem("caddis.theme");
  } catch {
    // Storage is blocked, so a choice lasts as long as the page.
  }

  const apply = () => {
    root.dataset.theme = chosen ?? systemTheme();
    dispatchEvent(new Event("themechange"));
  };
  system.addEventListener("change", apply);
  apply();

  addEventListener("themetoggle", () => {
    const other = root.dataset.theme === "dark" ? "light" : "dark";
    // Toggling back to the system's theme follows the system again.
    chosen = other === systemTheme() ? null : other;
    apply();
    try {
      if (chosen) localStorage.setItem("caddis.theme", chosen);
      else localStorage.removeItem("caddis.theme");
    } catch {
      // As above.
    }
  });
}
