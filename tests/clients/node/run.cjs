// Node exits with 0 when it runs out of work, even if a promise never settled.
module.exports = (main) => {
  process.exitCode = 1;
  main().then(() => (process.exitCode = 0));
};
