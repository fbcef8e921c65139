// The map's background where there are no tiles: squares, each with the position of its north-west corner.
import { make } from "./dom.js";

export function gridLayer() {
  class Grid extends L.GridLayer {
    /** @param {L.Coords} square */
    createTile(square) {
      const { lat, lng } = L.CRS.EPSG3857.pointToLatLng(square.scaleBy(this.getTileSize()), square.z);
      const decimals = Math.ceil(square.z / 4);
      return make("div.square", `${lat.toFixed(decimals)}, ${lng.toFixed(decimals)}`);
    }
  }
  return new Grid({ tileSize: 128 });
}
