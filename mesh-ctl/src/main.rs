fn main() -> std::process::ExitCode {
    mesh_ctl::cli::main()
}
