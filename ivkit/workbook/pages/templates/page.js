(() => {
  const all = (selector, within = document) => [...within.querySelectorAll(selector)];
  const make = (tag, properties, ...children) => {
    const node = Object.assign(document.createElement(tag), properties);
    node.append(...children);
    return node;
  };

  // A table that is too wide first puts each error under its number, then shrinks a little, and only then scrolls.
  const fit = () => all(".scroll > table").forEach(table => {
    const frame = table.parentElement, share = () => frame.clientWidth / frame.scrollWidth;
    table.style.zoom = "";
    table.classList.remove("stacked");
    if (share() < 0.92) table.classList.add("stacked");
    if (share() < 1 && innerWidth > 700) table.style.zoom = Math.max(0.98 * share(), 0.75);
  });
  for (const event of ["load", "resize", "toggle"]) addEventListener(event, fit, true);
  addEventListener("beforeprint", () => all("details.table, details.solution").forEach(fold => fold.open = true));

  const form = document.querySelector("form[role=search]");
  if (!form) return;
  const [input, found, menu, sidebar] = ["[type=search]", ".found", ".menu", ".sidebar"].map(name => all(name)[0]);
  menu.onclick = () => menu.setAttribute("aria-expanded", sidebar.classList.toggle("shown"));
  sidebar.scrollTop = (all("[aria-current]", sidebar)[0]?.offsetTop ?? 0) - innerHeight / 2;

  // A page opened from a file may not fetch, but it may load a script. The index is one.
  let loading;
  const fold = word => word.normalize("NFKD").replace(/\p{M}/gu, "").toLowerCase();
  const words = text => text.match(/[\p{L}\p{M}\p{N}]+/gu) ?? [];
  const load = () => loading ??= new Promise((resolve, reject) => document.head.append(make("script", {
    src: form.dataset.root + "site/search.js",
    onerror: reject,
    onload() {
      const index = new MiniSearch({ fields: ["page", "heading", "text"], tokenize: words, processTerm: fold });
      index.addAll(ivkitSections.map((section, id) => ({ ...section, id })));
      resolve(index);
    },
  })));

  function excerpt(text, terms) {
    const pieces = text.split(/([\p{L}\p{M}\p{N}]+)/u), hit = piece => terms.includes(fold(piece));
    const start = Math.max(pieces.findIndex(hit) - 12, 0);
    const shown = pieces.slice(start, start + 52).map(piece => hit(piece) ? make("mark", {}, piece) : piece);
    return [start ? "… " : "", ...shown, start + 52 < pieces.length ? " …" : ""];
  }

  function results(index, query) {
    const named = query.replace(/^ivkit\./, ""), count = {};
    const options = {
      combineWith: "AND",
      prefix: term => term.length > 2,
      boost: { page: 2, heading: 3 },
      // A public name leads to its own page first, and the top of a page comes before its parts.
      boostDocument: id => ivkitSections[id].heading ? 1 : ivkitSections[id].page === named ? 20 : 1.3,
    };
    let hits = index.search(named, options);
    if (!hits.length) hits = index.search(named, { ...options, fuzzy: 0.2 });
    return hits.map(hit => ({ ...ivkitSections[hit.id], terms: hit.terms }))
      .filter(({ url }) => (count[url.split("#")[0]] = (count[url.split("#")[0]] ?? 0) + 1) <= 2)
      .slice(0, 30)
      .map(({ url, group, page, heading, text, terms }) => make("a", { href: form.dataset.root + url },
        make("small", {}, heading ? `${group} › ${page}` : group),
        make("b", {}, heading || page),
        make("span", {}, ...excerpt(text, terms))));
  }

  async function search() {
    const index = await load().catch(() => null), query = input.value.trim();
    const links = index && query ? results(index, query) : [];
    const excuse = index ? `Nothing found for “${query}”.` : "Search needs the rest of the book's folder.";
    found.replaceChildren(...(links.length ? links : [make("p", {}, excuse)]));
    found.hidden = !query;
  }

  input.oninput = input.onfocus = search;
  form.onsubmit = event => { event.preventDefault(); search().then(() => all("a", found)[0]?.focus()); };
  form.onkeydown = event => {
    const stops = [input, ...all("a", found)], step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
    if (step) { event.preventDefault(); stops[stops.indexOf(document.activeElement) + step]?.focus(); }
    if (event.key === "Escape") { found.hidden = true; document.activeElement.blur(); }
  };
  addEventListener("click", event => { if (event.target !== input) found.hidden = true; });
  addEventListener("keydown", event => {
    if (event.key === "/" && !event.target.matches("input, textarea")) { event.preventDefault(); input.focus(); }
  });
})();
