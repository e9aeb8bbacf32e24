// The shell: navigation, sign-in, the state of the connection, and the page that the address names.
import { gateway, isPassing, RETRY_S } from "./lib/api.js";
import { h, show } from "./lib/dom.js";
import { counted, words } from "./lib/format.js";
import { button } from "./lib/forms.js";
import { card, empty, failure, heading, link, loaded, loading, marks, status } from "./lib/parts.js";
import { href, route } from "./lib/router.js";
import { forget, identify, isKnown, providerButton, session, signIn, signOut } from "./lib/session.js";
import { loadSite, site } from "./lib/site.js";
import { now, stamp } from "./lib/time.js";
import { activeAlarms } from "./pages/alarms.js";
import api from "./pages/api.js";
import corrections from "./pages/corrections.js";
import emissions from "./pages/emissions.js";
import fab from "./pages/fab.js";
import library from "./pages/library.js";
import point from "./pages/point.js";
import quality from "./pages/quality.js";
import spectrum from "./pages/spectrum.js";

// Each takes {id, params, signal} and returns its content. The signal fires when the page is left.
const PAGES = new Map(Object.entries({ fab, point, spectrum, emissions, corrections, quality, library, api }));
const titleOf = (name) => (name === "api" ? "API" : words(name));

const part = (selector) => document.querySelector(selector);
let leaving = new AbortController();
let shown = {};

async function openPage() {
  leaving.abort();
  const { signal } = (leaving = new AbortController());
  const page = { ...route(), signal };
  const isNew = page.name !== shown.name;
  const main = part("main");
  showNavigation(page);
  let content;
  try {
    content = await contentOf(page);
  } catch (error) {
    content = [heading(titleOf(page.name)), card("This page cannot be shown", null, failure(error))];
    if (isPassing(error)) setTimeout(() => signal.aborted || openPage(), 1000 * RETRY_S);
  }
  if (signal.aborted) return;
  const focused = document.activeElement;
  // While it loads again, the same page keeps its height, and so its place.
  main.style.minHeight = isNew ? "" : `${scrollY + innerHeight - main.offsetTop}px`;
  main.replaceChildren(h(".page", content));
  if (isNew && shown.name) {
    scrollTo(0, 0);
    main.focus({ preventScroll: true });
  } else if (!focused.isConnected) {
    const twin = (other) => (focused.name ? other.name === focused.name : other.textContent === focused.textContent);
    [...main.querySelectorAll(focused.localName)].find(twin)?.focus({ preventScroll: true });
  }
  shown = page;
  document.title = [titleOf(page.name), site.name, "fabtir"].filter(Boolean).join(" · ");
}

async function contentOf(page) {
  if (!PAGES.has(page.name)) return [heading("No such page"), empty(link(href("fab"), "Go to the fab"))];
  if (!session.caller) await identify();
  if (!session.caller && page.name !== "api") return signInPage();
  if (session.caller && !site.timezone) await loadSite().then(showTop);
  return PAGES.get(page.name)(page);
}

const enter = async () => (await signIn()) && part(".welcome") && openPage();

const signInPage = () =>
  h(
    "section.card.welcome",
    h("h1", "Sign in to fabtir"),
    h("p", `This site's readings need ${session.signInUrl ? "an account or " : ""}a key.`),
    providerButton(),
    button("Sign in with a key", enter, { style: session.signInUrl ? "" : ".primary" }),
  );

function showNavigation({ name, id }) {
  // The Point and Spectrum pages show the same place in the ducting.
  const place = ["point", "spectrum"].includes(name) ? id : null;
  const links = [...PAGES.keys()].map((page) => {
    const address = page === "api" ? "docs" : `./${href(page, ["point", "spectrum"].includes(page) && place)}`;
    return h("a", { href: address, "aria-current": page === name && "page" }, titleOf(page));
  });
  show(part("#side nav"), links);
}

function showAccount() {
  const { caller } = session;
  const signedIn = isKnown(caller) && [
    h("span", caller.name, h("small", `${caller.scope} scope`)),
    button("Sign out", signOut),
  ];
  show(
    part("#account"),
    signedIn || [h("span", "Guest", h("small", caller ? "read only" : "no access")), button("Sign in", enter)],
  );
}

function showTop() {
  const summary = loaded(
    { signal: new AbortController().signal },
    async () => {
      const alarms = await activeAlarms();
      return [
        link(
          `./${href("fab")}`,
          alarms.length ? status("bad", counted(alarms.length, "active alarm")) : status("good", "No alarms"),
        ),
        h("time", `${stamp(now(), "minute")} ${site.timezone}`),
      ];
    },
    3,
  );
  show(
    part("#top"),
    h("strong", site.name),
    marks(site.instruments.some((one) => one.simulated) ? ["simulated"] : []),
    summary,
  );
}

function showConnection({ type }) {
  const banner = part("#banner");
  if (type === "offline" && banner.hidden) {
    const since = site.timezone ? ` at ${stamp(now()).slice(11)}` : "";
    show(banner, `Disconnected from the gateway${since}. What you see is not being updated. Trying again…`);
  }
  banner.hidden = type === "online";
  document.body.classList.toggle("offline", type === "offline");
}

gateway.addEventListener("online", showConnection);
gateway.addEventListener("offline", showConnection);
gateway.addEventListener("unauthorized", () => session.caller && forget());
session.addEventListener("change", showAccount);
addEventListener("hashchange", openPage);
part("#skip").addEventListener("click", () => part("main").focus());
show(part("main"), loading());
openPage();
