// What the user has chosen. It is kept in the address, so that it outlasts a reload and can be sent on.

export const choices = new URLSearchParams(location.hash.slice(1));

export function choose(key, ...values) {
  choices.delete(key);
  for (const value of values) choices.append(key, value);
  history.replaceState(null, "", `#${choices}`);
  dispatchEvent(new Event("choice"));
}
