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
    table.classList.toggle("scrolls", share() < 1);
    frame.tabIndex = share() < 1 ? 0 : -1;
  });
  all("tbody th[colspan]").forEach(title => title.append(make("span", {}, ...title.childNodes)));
  for (const event of ["load", "resize", "toggle"]) addEventListener(event, fit, true);
  addEventListener("beforeprint", () => all("details.table, details.solution").forEach(fold => fold.open = true));

  // A link to a check or a table unfolds it, with the code that made it.
  function land() {
    const target = document.querySelector(":target") ?? document.getElementById(location.hash.slice(1));
    if (!target || target.id === "content") return;
    for (let fold = target; (fold = fold.parentElement?.closest("details"));) fold.open = true;
    const isCheck = target.matches(".check, span"), cell = target.closest(".cell");
    if (cell) all("details", isCheck ? cell : target).forEach(fold => fold.open = true);
    fit();
    target.scrollIntoView({ block: cell && isCheck ? "end" : "start" });
  }
  for (const event of ["load", "hashchange"]) addEventListener(event, land);

  // A figure opens at its full size, to be scrolled and pinched.
  all("main img:not(a img)").forEach(image => {
    const enlarge = () => {
      const close = make("button", { type: "button" }, "Close");
      const view = make("dialog", { className: "enlarged", onclick: () => view.close(), onclose: () => view.remove() },
        close, make("img", { src: image.src, alt: image.alt }));
      document.body.append(view);
      view.showModal();
    };
    Object.assign(image, { tabIndex: 0, onclick: enlarge, onkeydown: event => {
      if (event.key === "Enter") { event.preventDefault(); enlarge(); }
    } });
  });

  const form = document.querySelector("form[role=search]");
  if (!form) return;
  const [input, found, menu, sidebar] = ["[type=search]", ".found", ".menu", ".sidebar"].map(name => all(name)[0]);
  menu.onclick = () => menu.setAttribute("aria-expanded", sidebar.classList.toggle("shown"));
  addEventListener("keydown", event => {
    if (event.key === "Escape" && sidebar.classList.contains("shown")) { menu.click(); menu.focus(); }
  });
  sidebar.scrollTop = (all("[aria-current]", sidebar)[0]?.offsetTop ?? 0) - innerHeight / 2;

  // A page opened from a file may not fetch, but it may load a script. The index is one.
  let loading;
  const fold = word => word.normalize("NFKD").replace(/\p{M}/gu, "").toLowerCase();
  const words = text => text.match(/[\p{L}\p{M}\p{N}]+/gu) ?? [];
  // "Table 1" is one term, so that it finds neither Table 3 nor Table 10.
  const LABEL = /\b(tab|fig|th|lem|cor|prop|ass|rem|ex|sec)(?:le|ure|eorem|m|ma|ollary|osition|umption|ark|ample|tion)?s?\.?\s*([a-z]?)\.?(\d+(?:\.\d+)*)/gi;
  // What a citation holds besides names and a label, as in "Smith et al. (2024), Lemma 2 as printed".
  const FILLER = /^(and|of|in|et|al|as|printed|(19|20)\d\d)$/i;
  const stem = word => fold(word).replace(/^(\p{L}{4,}?)(ing|ed|s)$/u, "$1");
  const labels = text => [...text.matchAll(LABEL)].map(([, kind, letter, number]) => `${kind}#${letter}${number}`);
  const load = () => loading ??= new Promise((resolve, reject) => document.head.append(make("script", {
    src: form.dataset.root + "site/search.js",
    onerror: reject,
    onload() {
      const index = new MiniSearch({
        fields: ["group", "page", "heading", "text"],
        tokenize: text => [...words(text), ...labels(text)],
        processTerm: fold,
      });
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
    const named = query.replace(/^ivkit\.|\(\)$|['’]s\b/g, ""), wanted = labels(named).map(fold), count = {};
    const options = {
      combineWith: "AND",
      tokenize: text => [...words(text.replace(LABEL, " ")).filter(word => !wanted.length || !FILLER.test(word)), ...labels(text)],
      prefix: term => term.length > 2 && !term.includes("#"),
      boost: { group: 0.5, page: 2, heading: 3 },
      // The top of a page comes before its parts.
      boostDocument: id => ivkitSections[id].heading ? 1 : 1.3,
    };
    // The words as typed come first, then their other forms: "clustering" also finds "clusters".
    let hits = index.search(named, options);
    const exact = new Set(hits.map(hit => hit.id));
    hits.push(...index.search(named, { ...options, processTerm: stem }).filter(hit => !exact.has(hit.id)));
    if (!hits.length) hits = index.search(named, { ...options, fuzzy: term => !term.includes("#") && 0.2 });
    hits = hits.map(hit => ({ ...ivkitSections[hit.id], terms: hit.terms }));

    // A label leads to that result first, and a method to its reference page and then its chapter.
    const typed = fold(named).replace(/[\s–-]+/g, "_").replace(/^2sls/, "tsls");
    const name = [typed.replace(/(_test|_estimator)?s?$/, ""), typed].findLast(form => form in ivkitChapters) ?? typed;
    const top = test => ivkitSections.filter(section => !section.heading && test(section)).map(section => ({ ...section, terms: [name] }));
    const first = [
      ...hits.filter(({ result }) => result && labels(result).some(label => wanted.includes(fold(label)))),
      ...top(({ url, page }) => url.startsWith("reference/") && (page === named || page === name)),
      ...top(({ url }) => url === ivkitChapters[name]),
    ];
    return [...first, ...hits.filter(hit => !first.some(({ url }) => url === hit.url))]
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
