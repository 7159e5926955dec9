// Follows the address bar, asks the router each second, and says when it does not answer.

import { update } from "./dom.js";
import { missing, pageAt } from "./pages.js";

/** @import { Overview } from "./api.d.ts" */
/** @import { View } from "./chart.js" */

const PERIOD_MS = 1000;
const TIMEOUT_MS = 3000;
/** The header is brought up to date this often, on the pages that do not have its figures. */
const HEADER_PERIOD_MS = 10_000;
const FALLBACKS = {
  files: "",
  last_good: "The subscribers' files cannot be used, so the last good ones are in effect. Warnings says why.",
  none: "The subscribers' files cannot be used, so nobody is shaped. Warnings says why.",
};

/** @param {string} selector */
const find = (selector) => /** @type {HTMLElement} */ (document.querySelector(selector));
const [root, main, outage] = [document.documentElement, find("main"), find("#outage")];
const searchBox = /** @type {HTMLInputElement} */ (find("#search"));

/** @type {View} */
const view = { seconds: 120, cursor: null };
let page = pageAt("", "");
/** Draws the last answer again. */
let redraw = () => {};
/** Counts the requests, so that a late answer for an earlier page is dropped. */
let latest = 0;
let timer = 0;
let headerDue = 0;
/** @type {Date | null} */
let answered = null;

/**
 * @param {string} api
 * @param {Record<string, string>} query
 */
async function ask(api, query) {
  // Without the user's name and password, if the address bar has them: fetch refuses those.
  const url = new URL(`api/${api}?${new URLSearchParams(query)}`, location.origin + location.pathname);
  const response = await fetch(url, { signal: AbortSignal.timeout(TIMEOUT_MS) });
  if (!response.ok) throw new Error(response.statusText);
  return response.json();
}

/** @param {Overview} overview */
function drawHeader({ subscribers }) {
  root.classList.toggle("has-subscribers", subscribers !== null);
  find("#observing").hidden = !subscribers?.counts.observing;
  const fallback = find("#fallback");
  fallback.textContent = FALLBACKS[subscribers?.counts.source ?? "files"];
  fallback.hidden = fallback.textContent === "";
  find("#warning-count").textContent = subscribers?.is_refused ? "!" : String(subscribers?.counts.warnings || "");
  headerDue = Date.now() + HEADER_PERIOD_MS;
}

async function refresh() {
  const [request, asked, started] = [++latest, page, Date.now()];
  clearTimeout(timer);
  let answer;
  try {
    answer = await ask(asked.api, { ...asked.query, seconds: String(view.seconds) });
    if (asked.api === "overview") drawHeader(answer);
    else if (started >= headerDue) drawHeader(await ask("overview", { seconds: "1" }));
  } catch {
    answer = undefined;
  }
  if (request !== latest) return;
  if (!document.hidden) timer = setTimeout(refresh, Math.max(0, started + PERIOD_MS - Date.now()));
  outage.hidden = answer !== undefined;
  if (answer === undefined) {
    const since = answered ? ` These figures are from ${answered.toLocaleTimeString()}.` : "";
    const text = `The router is not answering.${since} The page goes on by itself once it does.`;
    if (outage.textContent !== text) outage.textContent = text;
    headerDue = 0;
    return;
  }
  answered = new Date();
  redraw = () => update(main, (answer === null ? missing() : asked.draw(answer, view)).filter((part) => part instanceof Node));
  redraw();
  document.title = `${main.querySelector("h1")?.textContent} · Fairway`;
}

/** @param {string} text */
function decoded(text) {
  try {
    return decodeURIComponent(text);
  } catch {
    return text;
  }
}

function navigate() {
  const [, name = "", argument = ""] = location.hash.split("/").map(decoded);
  page = pageAt(name, argument);
  if (page.spans.length > 0 && !page.spans.includes(view.seconds)) view.seconds = page.spans[0];
  for (const link of document.querySelectorAll("nav a")) {
    link.ariaCurrent = link.getAttribute("href") === `#/${name}` ? "page" : null;
  }
  const query = name === "search" ? argument : "";
  if (searchBox.value.trim() !== query) searchBox.value = query;
  return refresh();
}

addEventListener("hashchange", () => {
  // The next Tab then goes into the new page.
  main.focus({ preventScroll: true });
  scrollTo(0, 0);
  navigate();
});
document.addEventListener("visibilitychange", () => document.hidden || refresh());

searchBox.addEventListener("input", () => {
  const query = searchBox.value.trim();
  // One step of the browser's history stands for the whole search.
  history[page.api === "search" ? "replaceState" : "pushState"](null, "", query ? `#/search/${encodeURIComponent(query)}` : "#/");
  navigate();
});
find("form").addEventListener("submit", async (event) => {
  event.preventDefault();
  await navigate();
  if (page.api === "search") /** @type {HTMLElement | null} */ (main.querySelector("td a"))?.click();
});
addEventListener("keydown", (event) => {
  if (event.key !== "/" || event.target === searchBox || event.ctrlKey || event.metaKey) return;
  event.preventDefault();
  searchBox.focus();
  searchBox.select();
});

main.addEventListener("click", ({ target }) => {
  const seconds = target instanceof HTMLElement && target.dataset.seconds;
  if (!seconds) return;
  view.seconds = Number(seconds);
  refresh();
});
main.addEventListener("pointermove", ({ target, clientX }) => {
  const box = target instanceof Element ? target.closest(".plot")?.getBoundingClientRect() : undefined;
  const cursor = box ? Math.min(1, Math.max(0, (clientX - box.left) / box.width)) : null;
  if (cursor === view.cursor) return;
  view.cursor = cursor;
  redraw();
});

root.dataset.theme = localStorage.getItem("theme") ?? "";
find("#theme").addEventListener("click", () => {
  const isDark = root.dataset.theme ? root.dataset.theme === "dark" : matchMedia("(prefers-color-scheme: dark)").matches;
  root.dataset.theme = isDark ? "light" : "dark";
  localStorage.setItem("theme", root.dataset.theme);
});

navigate();
