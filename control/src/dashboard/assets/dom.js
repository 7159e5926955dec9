// Builds elements, and brings the page into line with them. Text only ever becomes a text node,
// so no name can be markup.

/** @typedef {Node | string | false | null | undefined} Child */

const SVG_TAGS = new Set(["svg", "path", "rect"]);

/**
 * @param {string} selector a tag, and any classes: `td.number.minor`
 * @param {Record<string, string | number>} attributes
 * @param {...(Child | Child[])} children
 * @returns {Element}
 */
export function element(selector, attributes = {}, ...children) {
  const [tag, ...classes] = selector.split(".");
  const made = SVG_TAGS.has(tag)
    ? document.createElementNS("http://www.w3.org/2000/svg", tag)
    : document.createElement(tag);
  classes.filter(Boolean).forEach((name) => made.classList.add(name));
  Object.entries(attributes).forEach(([name, value]) => made.setAttribute(name, String(value)));
  children.flat().forEach((child) => child && made.append(child));
  return made;
}

/**
 * Changes only what differs, so that focus, selection and scrolling outlive an update.
 * @param {Element} parent
 * @param {Node[]} wanted
 */
export function update(parent, wanted) {
  wanted.forEach((node, index) => {
    const shown = parent.childNodes[index];
    if (!shown) {
      parent.append(node);
    } else if (shown.nodeName !== node.nodeName) {
      shown.replaceWith(node);
    } else if (shown instanceof Element && node instanceof Element) {
      shown.getAttributeNames().forEach((name) => node.hasAttribute(name) || shown.removeAttribute(name));
      for (const { name, value } of node.attributes) {
        if (shown.getAttribute(name) !== value) shown.setAttribute(name, value);
      }
      update(shown, [...node.childNodes]);
    } else if (shown.nodeValue !== node.nodeValue) {
      shown.nodeValue = node.nodeValue;
    }
  });
  [...parent.childNodes].slice(wanted.length).forEach((node) => node.remove());
}
