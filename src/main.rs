fn main() -> std::process::ExitCode {
    sidekey::run()
}
