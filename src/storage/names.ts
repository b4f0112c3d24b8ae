// rclone takes and prints names in an encoding of its own: a control character is its Unicode
// picture, and a quote mark goes before what would be mistaken for one.
const quote = "\u201B";
const pictures = 0x2400;
const deletePicture = "\u2421";

export function encodePath(path: string): string {
  return path.replace(/[^ -~]/g, (char) => {
    if (char === "\x7F") return deletePicture;
    if (char < " ") return String.fromCharCode(pictures + char.charCodeAt(0));
    return /[\u2400-\u241F\u2421\uFF0F\u201B]/.test(char) ? quote + char : char;
  });
}

export function decodePath(path: string): string {
  return path.replace(
    /\u201B([\u2400-\u241F\u2421\uFF0E\uFF0F\u201B])|[\u2400-\u241F\u2421]/g,
    (char, quoted?: string) => {
      return quoted ?? (char === deletePicture ? "\x7F" : String.fromCharCode(char.charCodeAt(0) - pictures));
    },
  );
}
