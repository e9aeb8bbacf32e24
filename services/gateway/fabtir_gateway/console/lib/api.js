// The public API, and the key that goes with each request.
import { h } from "./dom.js";

const KEY = "fabtir.key";
export const RETRY_S = 3;

export const noAnswer = () => Object.assign(new Error("The gateway does not answer."), { status: 0 });

/** Whether asking again may help. */
export const isPassing = ({ status }) => status === 0 || status === 429 || status > 500;

/** Says "online" and "offline" as the gateway comes and goes, and "unauthorized" when it wants a key. */
export const gateway = new EventTarget();
const announce = (type) => gateway.dispatchEvent(new Event(type));

export const storedKey = () => sessionStorage.getItem(KEY) ?? localStorage.getItem(KEY);

export function storeKey(key, lasting = false) {
  sessionStorage.removeItem(KEY);
  localStorage.removeItem(KEY);
  if (key) (lasting ? localStorage : sessionStorage).setItem(KEY, key);
}

/** Lists repeat their name, and empty values are left out. */
export function query(params = {}) {
  const search = new URLSearchParams();
  for (const [name, values] of Object.entries(params)) {
    for (const value of [values].flat()) {
      if (value != null && value !== "") search.append(name, value instanceof Date ? value.toISOString() : value);
    }
  }
  return search.size ? `?${search}` : "";
}

/** path`points/${id}` keeps each value within its own segment. */
export const path = (parts, ...values) => String.raw(parts, ...values.map(encodeURIComponent));

/** Throws an Error that has the problem's `detail` as its message, and a `status`, which is 0 for no answer. */
export async function request(method, route, { params, json, body, key = storedKey() } = {}) {
  const headers = {
    ...(key && { Authorization: `Bearer ${key}` }),
    ...(json && { "Content-Type": "application/json" }),
  };
  let response;
  try {
    response = await fetch(`api/v1/${route}${query(params)}`, {
      method,
      headers,
      body: json ? JSON.stringify(json) : body,
    });
  } catch {
    announce("offline");
    throw noAnswer();
  }
  const problem = response.ok ? null : await response.json().catch(() => null);
  // An error that is not one of ours comes from a proxy that cannot reach the gateway.
  announce(response.status > 500 && !problem ? "offline" : "online");
  if (response.ok) return response;
  if (response.status === 401 && key === storedKey()) announce("unauthorized");
  throw Object.assign(new Error(problem?.detail ?? `The gateway answered ${response.status}.`), {
    status: response.status,
  });
}

export const get = async (route, params) => (await request("GET", route, { params })).json();
export const list = async (route, params) => (await get(route, params)).items;
export const post = async (route, json, params) => (await request("POST", route, { json, params })).json();
export const upload = async (route, body, params) => (await request("POST", route, { body, params })).json();

/** A plain link could not carry the key. */
export async function download(route, params, name) {
  const url = URL.createObjectURL(await (await request("GET", route, { params })).blob());
  h("a", { href: url, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(url), 60_000);
}
