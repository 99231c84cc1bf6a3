"use strict";
"require fs";
"require poll";
"require view";

// LuCI runs this file as the body of a function. The page itself is an ordinary module.
return view.extend({
  load: () => import(`${L.resource("fairlag/status.js")}?v=${L.env.resource_version}`),
  render: (page) => page.render(fs, poll),
  handleSave: null,
  handleSaveApply: null,
  handleReset: null,
});
