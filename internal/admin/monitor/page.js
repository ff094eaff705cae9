"use strict";

// The daemon renders and escapes everything; this only swaps in the newer page.
async function refresh() {
  // An address with a password in it cannot be fetched, but the browser remembers the password.
  const answer = await fetch(location.origin + location.pathname, { signal: AbortSignal.timeout(10000) });
  if (!answer.ok) throw new Error(answer.statusText);
  const page = new DOMParser().parseFromString(await answer.text(), "text/html");
  const shown = document.querySelector("main"), fresh = page.querySelector("main");
  // Someone may be selecting a file's name.
  const selecting = !getSelection().isCollapsed && page.title === document.title;
  if (!selecting && !shown.isEqualNode(fresh)) shown.replaceWith(fresh);
  document.title = page.title;
}

async function keepFresh() {
  if (!document.hidden) {
    document.getElementById("offline").hidden = await refresh().then(() => true, () => false);
  }
  setTimeout(keepFresh, 2000);
}

setTimeout(keepFresh, 2000);
