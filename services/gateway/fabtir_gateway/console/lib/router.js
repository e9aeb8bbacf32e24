// The address holds all of a page's state: #/point/stack?span=1h
import { query } from "./api.js";

export function route() {
  const [, name, id, search] = location.hash.match(/^#\/([^/?]*)\/?([^?]*)\??(.*)$/) ?? [];
  const home = location.pathname.endsWith("/docs") ? "api" : "fab";
  return { name: name || home, id: decoded(id), params: Object.fromEntries(new URLSearchParams(search)) };
}

function decoded(text = "") {
  try {
    return decodeURIComponent(text);
  } catch {
    return text;
  }
}

export const href = (name, id, params) => `#/${name}${id ? `/${encodeURIComponent(id)}` : ""}${query(params)}`;

/** This page's address, with some parameters changed; null removes one. */
export function here(changes) {
  const { name, id, params } = route();
  return href(name, id, { ...params, ...changes });
}

/** Going to the present address draws the page again. */
export function go(address) {
  if (new URL(address, location.href).href === location.href) dispatchEvent(new Event("hashchange"));
  else location.hash = address;
}

/** Keeps the address up to date without drawing the page anew. */
export const remember = (changes) => history.replaceState(null, "", here(changes));
